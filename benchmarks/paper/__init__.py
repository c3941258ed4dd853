"""Section 4 of the paper: min ‖x‖₁ + ½‖Bx − c‖² subject to Ax = b, by FLAG and by FastFB."""
