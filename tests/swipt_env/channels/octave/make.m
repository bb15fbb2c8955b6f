% Writes the data files in this directory. They were generated with Octave 7.3: octave make.m
H = reshape(1:24, 2, 3, 4) * (1 + 2i);
M = [1 2 3; 4 5 6];
C = M * (1 + 0.5i);
narrow = single(M / 10);
whole = int16(M);
one = 1 + 2i;
steps = 0:0.1:0.3;
thin = sparse([1 0 0; 0 0 2i]);
diagonal = 2 * eye(2, 3);
swap = eye(3)(:, [2 3 1]);
gaps = [NA NaN Inf -Inf];
global shared
shared = [7 8];
empty = zeros(0, 3);
mask = M > 2;
note = "text\n# name: M\n# type: scalar\n0\n";
rows = ["ab"; "cd"];
captured = [9 9];
handle = @(x) x + captured;
grid = {M, 2 * M, 3 * M; 4 * M, 5 * M, 6 * M};
users = struct("h", {C, 2 * C}, "name", {"a", "b"});
for k = 1:10
  dataset{1}.user{k}.channel = k * C;
end
clear k captured

save_header_format_string("# Created by Octave 7.3.0");
save text.mat
save -hdf5 hdf5.mat
clear handle
save -v7 v7.mat
save -v4 v4.mat M C note
save -binary binary.mat M
