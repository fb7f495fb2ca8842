site_name: jmfrtr
site_description: Second-order minimization in JAX
site_dir: build/site
use_directory_urls: false  # so that the site can be opened from disk

nav:
  - Getting started:
      - index.md
      - migrating.md
      - troubleshooting.md
  - Guides:
      - programs.md
      - search.md
      - models.md
      - derivatives.md
      - parallel.md
      - loops.md
      - constraints.md
      - fitting.md
      - roots.md
      - sparsity.md
      - scipy.md
      - recipes.md
  - Reference:
      - api.md
      - reference/solving.md
      - reference/searching.md
      - reference/results.md
      - reference/methods.md
      - reference/fits.md
      - reference/steps.md
  - How it works:
      - method.md
      - stopping.md
      - compiling.md
      - constrained-method.md
      - fits-and-factors.md
      - experiment.md
      - benchmarks.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            separate_signature: true
            line_length: 90
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
