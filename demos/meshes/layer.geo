// The unit cube, with six layers of prisms along its floor and tetrahedra above them. Make the mesh with
//     gmsh -3 layer.geo
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
layer[] = Extrude {0, 0, 0.2} { Surface{1}; Layers{{1, 1, 1, 1, 1, 1}, {0.04, 0.11, 0.22, 0.39, 0.64, 1}}; Recombine; };
bulk[] = Extrude {0, 0, 0.8} { Surface{layer[0]}; };
Physical Volume("layer") = {layer[1]};
Physical Volume("bulk") = {bulk[1]};
Physical Surface("wall") = {1};
Mesh.MeshSizeMin = 0.25;
Mesh.MeshSizeMax = 0.25;
