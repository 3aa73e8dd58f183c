// The T-shaped domain of PFHub benchmark 1c: a 20 x 100 stem under a 100 x 20 bar.
size = 1;

Point(1) = {0, 0, 0, size};
Point(2) = {20, 0, 0, size};
Point(3) = {20, 100, 0, size};
Point(4) = {60, 100, 0, size};
Point(5) = {60, 120, 0, size};
Point(6) = {-40, 120, 0, size};
Point(7) = {-40, 100, 0, size};
Point(8) = {0, 100, 0, size};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};

Physical Surface("tee", 1) = {1};
Physical Curve("foot", 2) = {1};
Physical Curve("substrate", 3) = {5};  // the top of the bar
Physical Curve("sides", 4) = {2:4, 6:8};
