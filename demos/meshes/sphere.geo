// The unit sphere in third-order quadrilaterals, with the triangles that recombination leaves. Make the mesh with
//     gmsh -2 sphere.geo
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Physical Surface("sphere") = {1};
Recombine Surface{1};
Mesh.RecombinationAlgorithm = 0;
Mesh.MeshSizeMin = 0.35;
Mesh.MeshSizeMax = 0.35;
Mesh.ElementOrder = 3;
Mesh.Binary = 1;
