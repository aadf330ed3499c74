"""The measurements behind `lsoc bench`. Each returns figures by name, with units."""
