site_name: operator-logdet
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: examples/*
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., adapters]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            preload_modules: [operator_adapters]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - guide.md
  - tutorial.md
  - gallery.md
  - Using it:
      - Accuracy: accuracy.md
      - Operators: operators.md
      - Built from parts: algebra.md
      - Products alone: recovery.md
      - Sparse matrices: sparse.md
      - Kernels: kernels.md
      - singular.md
      - fitting.md
      - gradients.md
      - autodiff.md
      - traces.md
      - Threads and clusters: clusters.md
  - Reference:
      - Overview: api.md
      - Docstrings: reference.md
  - Evidence:
      - benchmarks.md
      - calibration.md
  - Inside:
      - methods.md
      - paper.md
      - architecture.md
      - contributing.md
