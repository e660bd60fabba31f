"""From published figures to totals: names, groups, zones, Eurostat, NUTS and conflicts."""
