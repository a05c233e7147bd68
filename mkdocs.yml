site_name: simstudy
site_description: Simulation studies of small area estimators
use_directory_urls: false  # so that the site also opens from a folder

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - choosing.md
      - glossary.md
  - Tasks:
      - surveys.md
      - tables.md
      - publishing.md
      - model_based.md
      - from_r.md
      - r.md
      - designs.md
      - plugins.md
      - papers.md
      - clusters.md
  - Methods:
      - estimators.md
      - robust_ratio.md
      - populations.md
      - validation.md
      - benchmarks.md
  - Reference:
      - config.md
      - files.md
      - init.md
      - output.md
      - python.md
      - architecture.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            inherited_members: true
            filters: ["!^_"]

hooks: [tools/site_hooks.py]
