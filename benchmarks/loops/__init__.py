"""Time loops as their authors write them, with several solves, blocks and submeshes."""
