"""Each module here measures one kind of work. `workload` has what they share."""
