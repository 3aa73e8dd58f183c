// The surface of a sphere of radius 100, in curved second-order triangles.
SetFactory("OpenCASCADE");

Sphere(1) = {0, 0, 0, 100};
Delete { Volume{1}; }
Physical Surface("sphere", 1) = {1};

Mesh.MeshSizeMin = 6;
Mesh.MeshSizeMax = 6;
Mesh.ElementOrder = 2;
