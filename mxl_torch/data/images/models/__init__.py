"""The libraries whose models serve as encoders. Each module's ``load`` gives an `Encoder`."""
