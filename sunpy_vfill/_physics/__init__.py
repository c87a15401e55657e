"""What flows are for: corks, Lyapunov exponents, fluxes of helicity and energy, and a simulation's boundary."""
