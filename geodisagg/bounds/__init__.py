"""From restrictions and known land to bounds on the shares."""
