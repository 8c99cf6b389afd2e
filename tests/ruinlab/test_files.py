import pytest

import ruinlab
from ruinlab.io.files import EXAMPLES

TEXT = (EXAMPLES / "classical.toml").read_text(encoding="utf-8")


def loaded(tmp_path, content):
    (path := tmp_path / "model.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ruinlab.load(path)


@pytest.mark.parametrize("content", [TEXT.encode("utf-8-sig"), TEXT.encode("utf-16"), TEXT.replace("\n", "\r\n")])
def test_a_file_as_windows_saves_it(tmp_path, content):
    assert loaded(tmp_path, content) == ruinlab.load("classical")


def test_signs_pasted_from_a_pdf(tmp_path):
    model = loaded(tmp_path, TEXT.replace("c*dt - Y*dN", "c×dt − Y·dN"))
    assert ruinlab.solve(model).value(0) == pytest.approx(1 / 1.2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[parameters]", "[paramters]", "unknown key 'paramters'. Did you mean 'parameters'"),
        ("kind =", "knd =", "objective: unknown key 'knd'. Did you mean 'kind'"),
        ("loading = 0.2", "loading = nan", "parameters.loading: expected a finite number"),
        ("loading = 0.2", "loading = 0,2", "not valid TOML.*line 7"),
        ("loading = 0.2", "loading = 0.2\nc = 1", "'c' is already declared"),
        ('state = "x"', "", "state is missing"),
        ('state = "x"', 'state = "x"\nformat = 2', "reads format 1"),
        ("Y*dN", "Y*dM", "dynamics: unknown name 'dM'"),
        ("title", "#" * 2_000_000, "larger than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_is_named_with_the_key(tmp_path, old, new, message):
    with pytest.raises(ruinlab.RuinlabError, match=f"model.toml: .*{message}"):
        loaded(tmp_path, TEXT.replace(old, new))
