"""Newton's method, Levenberg-Marquardt, the pygad search and the lmfit polish. No physics."""
