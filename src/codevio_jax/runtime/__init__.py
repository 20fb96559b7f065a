"""Where and when things run: devices, compiled programs, threads and delays, and the stopwatch."""
