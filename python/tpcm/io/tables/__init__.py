"""Tables for `tpcm select` (see docs/tables.md). Only `_options` can be imported without pandas."""
