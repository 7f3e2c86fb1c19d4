"""Cramér-Rao bounds on a target's direction. docs/model.md says what each assumes."""
