"""The interfaces of the components, and the values that cross them."""
