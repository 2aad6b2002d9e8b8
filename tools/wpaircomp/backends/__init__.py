"""The back ends. `scenario/backend.py` names them, and says what each must tell."""
