"""What can stand for a number: formulas, callables, tables, gradings and pulses."""
