"""From stored captures to a verdict. The truth enters only in `comparison`."""
