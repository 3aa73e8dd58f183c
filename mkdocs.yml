# `make docs` builds this. The hooks add index.md, CONTRIBUTING.md and reference.md.
site_name: gsav-fem
use_directory_urls: false  # so that the site also opens from a folder, without a server
hooks: [scripts/mkdocs_hooks.py]
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet
  navigation_depth: 2
extra_css: [site.css]

nav:
  - Home: index.md
  - Start:
      - install.md
      - tutorial.md
      - gallery.md
      - demos.md
      - migrating.md
  - Use:
      - energy.md
      - equilibrium.md
      - anisotropy.md
      - bounds.md
      - vectors.md
      - starts.md
      - grains.md
      - kinetics.md
      - alloys.md
      - meshes.md
      - adapting.md
      - results.md
      - long-runs.md
  - Look up:
      - api.md
      - reference.md
  - Background:
      - method.md
      - validation.md
      - pfhub.md
      - performance.md
      - architecture.md
      - CONTRIBUTING.md

validation:
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: ["scripts/mkdocs_hooks.py:Docstrings"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
