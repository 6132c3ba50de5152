"""Statistics of outputs, with intervals. It sees a solution and its model only through `Study`."""
