"""From one problem to many: tiles on a device, and shards over devices."""
