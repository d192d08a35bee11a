"""Where and when populations run: threads, devices, hosts, the deadline and interrupts."""
