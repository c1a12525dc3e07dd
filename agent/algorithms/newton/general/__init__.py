"""newton's general model, in rectangular voltages and currents: for three phases, loops, and all of MATPOWER's problem.

With <a, b> = Re(conj(a) b), and the multipliers lam, nu and y, the Lagrangian of one period is

    (G1)  objective + sum <lam, balance> + sum <nu, V_far - A V_near + Z I> + sum y g

over the nodes, the conductors of the two-ports, and the bounds g <= 0. A node's balance is all that is drawn there:
the powers V conj(I) on a balanced grid, and the currents on three phases. A plan adds up its periods and couplings.
With the bounds' own steps eliminated, Newton's method finds the step dx of the unknowns and of lam and nu from

    (G2)  H dx = -(F + m)

H is the `hessian` and F the `gradient`, as it stands. m is the `change` that the steps of eliminated unknowns make to
F. An area eliminates the unknowns a that only it touches. What is left in those that it shares, s, is its bid:

    (G3)  dx_a = -H_aa^-1 (H_as dx_s + F_a + m_a)
    (G4)  hessian = H_ss - H_sa H_aa^-1 H_as      change = m_s - H_sa H_aa^-1 (F_a + m_a)      gradient = F_s

Its parent adds these to its own (G2). `elements` has the two-ports (G5) to (G7), `limits` the bounds (G8) to (G10), and
`loads` the legs (G11) to (G13). `wiring` and `network` stamp them as `terms`, a `period` evaluates them, `couplings`
joins the periods, `reduction` and `system` eliminate, and `model` exchanges the bids.
"""
