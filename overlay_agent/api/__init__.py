"""The public face of a node. `overlay_agent` exports its names."""
