"""What every layer needs of the host: checks, memory limits, threads, progress and safe files."""
