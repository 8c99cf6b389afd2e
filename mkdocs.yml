site_name: ruinlab
strict: true
use_directory_urls: false
hooks: [manual/hooks.py]
extra_css: [manual.css]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            inherited_members: true
            filters: ["!^_"]
nav:
  - index.md
  - gallery.md
  - Topics:
      - fixed-policy.md
      - questions.md
      - control.md
      - dividends.md
      - treaties.md
      - states.md
      - criteria.md
      - discrete-time.md
      - data.md
  - Trust:
      - verification.md
      - checks.md
      - audit.md
      - findings.md
  - Reference:
      - model-file.md
      - interface.md
      - api.md
      - methods.md
      - benchmarks.md
      - architecture.md
