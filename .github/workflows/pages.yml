name: Pages
on:
  push:
    branches: [main]
  workflow_dispatch:
permissions:
  contents: read
concurrency:
  group: pages
jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      CPR_NB_CACHE: ${{ github.workspace }}/.data
      # A page that lacks its data set fails the build, where it would otherwise run on a generated stream.
      CPR_NB_REQUIRE_DATA: "1"
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - uses: actions/cache@v5
        with:
          path: .data
          key: data-${{ hashFiles('cpr_nb/evaluation/datasets.py') }}
          restore-keys: data-
      - run: make .venv/.has-tools
      - name: Fetch the data sets, and check their values
        run: |
          .venv/bin/python - <<'END'
          from cpr_nb.evaluation import datasets
          for name in datasets.CATALOGUE:
              datasets.load(name)
          END
      - run: make docs
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _site
  deploy:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v5
