site_name: deo-dist
site_description: Optimise queueing and production systems by simulation, and benchmark such methods on a cluster.
strict: true
use_directory_urls: false # so that the site also opens from a folder

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]

nav:
  - index.md
  - Guides:
      - tutorial.md
      - guides.md
      - data.md
      - rotas.md
      - benchmarks.md
      - own-method.md
      - clusters.md
  - Reference:
      - study.md
      - networks.md
      - network-rules.md
      - events.md
      - commands.md
      - python.md
      - api.md
      - runs.md
      - upgrading.md
      - glossary.md
  - Background:
      - proof.md
      - confidence.md
      - estimated-inputs.md
      - method.md
      - comparison.md
      - performance.md
      - papers.md
      - architecture.md
