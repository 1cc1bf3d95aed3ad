"""A Trio node for peer-to-peer overlays."""
