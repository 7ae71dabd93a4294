"""What a trial on loopback is made of: an origin stub, certificates and child processes."""
