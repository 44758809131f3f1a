function mpc = anm5
% A made-up radial grid of the size in Table 5.1 of Gemine (2016): 5 buses, and three loads with a peak of 11 MW. The
% wind farm is at bus 4, beyond a line that cannot carry its full output unless the load there is high.

mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	70	1	1.05	0.95;
	2	1	0	0	0	0	1	1	0	20	1	1.05	0.95;
	3	1	3	0.75	0	0	1	1	0	20	1	1.05	0.95;
	4	1	4.5	1.1	0	0	1	1	0	20	1	1.05	0.95;
	5	1	3.5	0.9	0	0	1	1	0	20	1	1.05	0.95;
];
mpc.gen = [
	1	0	0	100	-100	1.015	10	1	100	-100;
];
mpc.branch = [
	1	2	0.002	0.04	0	20	0	0	0	0	1	-360	360;
	2	3	0.012	0.014	0	15	0	0	0	0	1	-360	360;
	3	4	0.02	0.02	0	15	0	0	0	0	1	-360	360;
	2	5	0.02	0.02	0	10	0	0	0	0	1	-360	360;
];
