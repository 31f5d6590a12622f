"""What keeps the filter's work bounded and visible: blocks, memory limits, shards, progress and precision."""
