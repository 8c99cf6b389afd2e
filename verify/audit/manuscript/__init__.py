"""A manuscript's displayed equations, matched to derived quantities. TeX is never run."""
