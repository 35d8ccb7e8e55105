"""The suite's tasks. docs/suite.md describes each."""
