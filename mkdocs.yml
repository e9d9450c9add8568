site_name: shift-edge
site_description: Distance fields from depth cameras and LiDARs, for a drone's companion computer
site_dir: build/site
use_directory_urls: false # the site also opens from the disk

nav:
  - Start:
      - Overview: index.md # README.md; see docs/theme/hooks.py
      - Safety: safety.md
      - Glossary: glossary.md
  - Guides:
      - Recordings: recordings.md
      - Python: python.md
      - C: c.md
      - C++: cpp.md
      - The service: service.md
      - ROS 2: ros.md
      - The viewer: viewer.md
      - On a board: board.md
      - On the vehicle: vehicle.md
      - Troubleshooting: troubleshooting.md
  - Reference:
      - Command line: command-line.md
      - Settings: settings.md
      - API: api.md
      - Wire protocol: wire-protocol.md
      - Map format: map-format.md
      - Performance: performance.md
      - Benchmarks: benchmarks.md
      - Changelog: changelog.md
  - Design:
      - Architecture: architecture.md
      - The occupancy layer: design/occupancy.md
      - The ESDF: design/esdf.md
      - The missions: design/missions.md
      - The simulators: design/sitl.md
      - The paper: paper.md
      - Contributing: contributing.md

not_in_nav: /source/
exclude_docs: |
  /theme/hooks.py
  __pycache__/

theme:
  name: material
  font: false # nothing is loaded from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [theme/extra.css]

hooks: [docs/theme/hooks.py]
watch: [README.md, CHANGELOG.md, shift_edge]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            separate_signature: true

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
