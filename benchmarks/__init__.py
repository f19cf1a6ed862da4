"""Speed, memory and accuracy, each as a ratio within one run. See docs/performance.md and docs/accuracy.md."""
