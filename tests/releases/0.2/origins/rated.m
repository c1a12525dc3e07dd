function mpc = rated
% Made up. The grid is cheaper than the unit at bus 4, so RATE_A of the tapped branch 2-3 binds.
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
  1 3 0   0   0 0   1 1 0 33 1 1.04 1.04;
  2 1 1.0 0.3 0 0   1 1 0 33 1 1.1  0.9;
  3 1 1.5 0.5 0 0.2 1 1 0 11 1 1.1  0.9;
  4 1 2.0 0.7 0 0   1 1 0 11 1 1.1  0.9;
];
mpc.gen = [
  1 0 0   10  -10  1.04 10 1 20 0;
  4 1 0.2 0.5 -0.5 1    10 1 3  0;
];
mpc.branch = [
  1 2 0.02 0.04 0.002 8   0 0 0     0 1 -360 360;
  2 3 0.01 0.08 0     2.5 0 0 0.975 0 1 -360 360;
  3 4 0.05 0.04 0     0   0 0 0     0 1 -360 360;
];
mpc.gencost = [
  2 0 0 3 0.1 20 0;
  2 0 0 3 2   40 5;
];
