name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      # This only installs micromamba. run.sh makes the environment, as it does for a user.
      - uses: mamba-org/setup-micromamba@v2
      # Without conda, run.sh would go on without refund. Here that is a failure.
      - name: Lint, build the manual and test
        shell: bash -el {0}
        run: ./run.sh test --require refund
