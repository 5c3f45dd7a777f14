"""The solve itself: discrete equations, Newton, starts, error estimates and the adaptive loop."""
