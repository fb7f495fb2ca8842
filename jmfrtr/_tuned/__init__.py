"""The rules that we add to the paper. A field of `Method` turns on each, or the default stop."""
