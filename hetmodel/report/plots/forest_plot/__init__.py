"""The forest plot: its options, its lines, its columns, and their drawing."""
