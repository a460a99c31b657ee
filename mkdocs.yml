site_name: pyldfr
theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the web.
extra_css: [style.css]
hooks: [docs/mathml.py]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search:
      separator: '[\s\-.,()="]+' # So that `effect` finds `model.effect(change)`.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Getting started: [index.md, primer.md, install.md, studies.md]
  - Tutorials: [sows.md, flights.md]
  - How to:
      [data.md, files.md, families.md, inference.md, sharing.md, predicting.md, command-line.md,
       validation.md, testing.md, r-users.md]
  - Methods: [method.md, adaptive.md, evidence.md]
  - Reference: [reference.md, glossary.md, format.md, bibliography.md, contributing.md]
