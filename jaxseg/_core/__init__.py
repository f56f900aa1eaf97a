"""What the methods share: loading arrays, scans, sums within segments, and wide data reduced."""
