"""Users' sensor logs and link traces, and models fitted to them."""
