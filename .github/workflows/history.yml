# Times each commit of main, and keeps the results and their pages on the branch benchmark-history.
name: history

on:
  push:
    branches: [main]

permissions:
  contents: write

concurrency: history

jobs:
  asv:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Fetch the history
        run: |
          if git rev-parse --quiet --verify origin/benchmark-history; then
            git worktree add .asv benchmark-history
          else
            git worktree add --orphan -b benchmark-history .asv
          fi
      - run: make asv MACHINE=github
      - name: Keep it
        working-directory: .asv
        run: |
          git add results html
          git -c user.name="$GITHUB_ACTOR" -c user.email="$GITHUB_ACTOR@users.noreply.github.com" commit -m "Time $GITHUB_SHA"
          git push origin benchmark-history
