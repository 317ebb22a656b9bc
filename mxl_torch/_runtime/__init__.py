"""What any long call needs from its machine: progress, processes, threads, locks and files."""
