"""What a host and its router say to map a port: PCP, NAT-PMP and UPnP IGD. No I/O."""
