"""From one problem to many: the plan, tiles on a core, chunks over the cores, and shards over devices."""
