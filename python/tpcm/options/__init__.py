"""The words that options take, and the policy's constants. Importing this package loads no numerical library."""
