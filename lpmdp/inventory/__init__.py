"""Kim's (2004) supply chain with demand-dependent shipment."""
