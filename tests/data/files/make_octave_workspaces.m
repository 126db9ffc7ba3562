% Writes the octave_workspace_* files beside it: octave --no-gui make_octave_workspaces.m
% The capture has L = 4, N = 6, M = 2, J = 3. The other variables are there to be ignored.
save_header_format_string("# Created by Octave");
note = sprintf("two lines\n# name: Y\n# type: matrix");
label = 'abc'; names = ["abc"; "def"]; nothing = []; blank = ""; flag = true; mask = [true false; false true];
steps = 0:0.5:2; count = int32(7); small = uint8([1 2; 3 4]); identity = eye(3); gaps = [1 NA Inf];
offset = 2; shift = @(x) x + offset; sine = @sin; beta = 0.05;
options = struct("name", "run", "inner", struct("values", {{1, "x", [1 2 3], struct("a", 1)}}), "none", {{}});
global shared; shared = [1 2 3];
setup.Phi = sparse(reshape(mod(0:23, 5), 4, 6) * (1 + 2i));
setup.tag = "abc";
setup.gamma = (1:6) / 8;
cube = reshape((1:24) + 1i * (24:-1:1), 4, 2, 3);
for j = 1:3
  frames(j).time = "noon";
  frames(j).Y = cube(:, :, j);
  cells{j} = single(cube(:, :, j));
end
true_active = logical(mod(reshape(1:18, 6, 3), 4) == 0);
save("-text", "octave_workspace_text.mat");
save("-text", "-zip", "octave_workspace_gzip.mat");
clear shift sine
save("-v6", "octave_workspace_v6.mat");
save("-v7", "octave_workspace_v7.mat");
