# Settings for nbdev-docs and nbdev-readme. The published site is built with Sphinx, by `make docs`.
project:
  type: website
  render: ["*.ipynb", "!compat/"]
  post-render: python ../docs/readme.py

format:
  html:
    theme: cosmo
    toc: true

website:
  sidebar:
    style: floating
    search: true
    collapse-level: 1
    contents:
      - index.ipynb
      - { section: Guides, contents: 00_start/*.ipynb }
      - { section: The device, contents: 01_device/*.ipynb }
      - { section: The paper's method, contents: 02_cpr/*.ipynb }
      - { section: The likelihood estimator, contents: 03_bayes/*.ipynb }
      - { section: A changing rate, contents: 04_drift/*.ipynb }
      - { section: Model selection, contents: 05_selection/*.ipynb }
      - { section: Fleets, contents: 06_fleet/*.ipynb }
      - { section: Results, contents: 07_results/*.ipynb }
      - { section: The server, contents: 08_server/*.ipynb }
      - { section: Reading files, contents: 09_files/*.ipynb }
      - { section: The time axis, contents: 10_timeaxis/*.ipynb }
      - { section: Shared tools, contents: 11_core/*.ipynb }
      - { section: The command line, contents: 12_cli/*.ipynb }
      - { section: The experiments, contents: 13_evaluation/*.ipynb }
      - { section: The project, contents: 14_project/*.ipynb }
      - { section: API reference, contents: 15_reference/*.ipynb }
      - reproduction.ipynb

metadata-files: [nbdev.yml]
