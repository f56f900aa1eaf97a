"""From a `Table` to a `Panel`: `roles` says what each column is, and `build` acts on that."""
