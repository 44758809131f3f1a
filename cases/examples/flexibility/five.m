function mpc = five
% A made-up grid with the shape of that in section 2.5 of Gemine (2016): a 10 MVA transformer, a wind farm at its bus 2,
% and beyond bus 3 homes with PV at bus 4 and a factory at bus 5. Only the loads that are not flexible are here.

mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	70	1	1.05	0.95;
	2	1	0	0	0	0	1	1	0	10	1	1.05	0.95;
	3	1	0.5	0.1	0	0	1	1	0	10	1	1.05	0.95;
	4	1	0	0	0	0	1	1	0	10	1	1.05	0.95;
	5	1	0	0	0	0	1	1	0	10	1	1.05	0.95;
];
mpc.gen = [
	1	0	0	100	-100	1	10	1	100	-100;
];
mpc.branch = [
	1	2	0.004	0.06	0	10	0	0	0	0	1	-360	360;
	2	3	0.04	0.04	0	10	0	0	0	0	1	-360	360;
	3	4	0.07	0.04	0	8	0	0	0	0	1	-360	360;
	3	5	0.04	0.03	0	8	0	0	0	0	1	-360	360;
];
