site_name: capatorch
site_description: Secure beamforming for continuous aperture arrays and antennas, in PyTorch
# So that site/index.html also opens straight from the disk.
use_directory_urls: false
exclude_docs: |
  *.py
  *.txt
  __pycache__/
watch: [capatorch, examples, README.md]

nav:
  - Home: index.md
  - Guide:
      - conventions.md
      - models.md
      - constraints.md
      - solvers.md
      - channels.md
      - coupling.md
      - files.md
      - interop.md
      - imperfect-knowledge.md
      - training.md
      - plots.md
      - sweeps.md
      - extending.md
      - gpu.md
      - limits.md
  # pages.py adds each script and each part of the API below these two.
  - Gallery: [gallery.md]
  - API reference: [api.md]
  - Background:
      - method.md
      - model-card.md
      - performance.md
      - paper.md
      - departures.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site asks nothing of the network.
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light }
extra_css: [hooks/style.css]

hooks: [docs/hooks/pages.py, docs/hooks/equations.py]

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
            show_symbol_type_toc: true
