# SPDX-License-Identifier: GPL-3.0-or-later
repos:
  - repo: local
    hooks:
      - id: lint
        name: scripts/lint
        entry: scripts/lint
        language: system
        pass_filenames: false
